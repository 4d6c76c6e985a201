"""The resolver without its listeners: questions in, validated results out."""

__all__ = ["engine", "resolution"]
