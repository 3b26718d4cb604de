"""The models that the searches share."""
