"""What every layer may use: errors, arrays, times, verdicts and the base of the settings."""
