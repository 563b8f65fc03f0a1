"""The KKT conditions as algorithms see them: presolve, scaling, and the Newton system."""
