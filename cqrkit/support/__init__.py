"""What every room needs: checks of arguments and columns, summaries, workers and safe writing."""
