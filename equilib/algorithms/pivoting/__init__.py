"""Parts of the pivoting methods: tableaux, bases, and players' exact best responses."""
