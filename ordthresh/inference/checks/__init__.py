"""Whether the model fits: residuals, score tests, outliers and influence."""
