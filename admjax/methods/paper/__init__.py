"""The two methods of Yang and Zhang, and their stopping rules."""
