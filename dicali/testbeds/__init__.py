"""The three studies, each with its data, model and experiment."""
