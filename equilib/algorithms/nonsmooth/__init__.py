"""Parts of the semismooth Newton method: its equations, and descent on their norm."""
