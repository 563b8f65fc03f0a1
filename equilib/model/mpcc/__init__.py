"""Programs with complementarity constraints: a leader's problem, from whichever door it came."""
