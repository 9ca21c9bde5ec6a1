"""`group_by`: an answer for each group."""
