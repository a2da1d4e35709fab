"""The HTML report and the figure files."""
