"""The verdict on a point, or on a proof, from the user's data alone. Nothing here guesses units."""
