"""An example plug-in for equilib."""
