"""What a study leaves: records of steps, their scores, and the folders that hold them."""
