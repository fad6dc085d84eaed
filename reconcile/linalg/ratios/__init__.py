"""The nearest forecasts in which two measures add up, and a third is their quotient."""
