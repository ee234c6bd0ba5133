"""What follows from one kernel that stays the same every year."""
