"""Why an agent falls short: its critic, its gradient and its data, beside the truth."""
