"""Why a policy falls short: its own values, and how far a critic is from them."""
