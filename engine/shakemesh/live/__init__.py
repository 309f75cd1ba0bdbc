"""The live service: reports in, numbered revisions and alerts out."""
