"""From bytes and documents to the model's values, and back."""
