"""Parts of the operator-splitting methods: projections, and Anderson acceleration."""
