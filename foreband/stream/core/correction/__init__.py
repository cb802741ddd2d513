"""Stage 5: corrects a forecast from its earlier errors. Start reading at `corrector`."""
