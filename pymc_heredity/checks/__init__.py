"""What is concluded about a run, with a fresh chain where that helps."""
