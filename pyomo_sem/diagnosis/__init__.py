"""What is asked of a likelihood's fit afterwards. All of it follows from `Results` alone."""
