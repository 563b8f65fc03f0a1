"""The stopping test, and the check of certificates, from the user's data alone and unscaled."""
