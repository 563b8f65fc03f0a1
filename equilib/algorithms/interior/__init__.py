"""Parts of the interior-point methods: the barrier's state, and polishing on an active set."""
