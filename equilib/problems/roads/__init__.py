"""Traffic assignment as a VI, with a variable for each origin and link."""
