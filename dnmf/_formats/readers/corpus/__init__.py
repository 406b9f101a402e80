"""Raw text to a document-term matrix."""
