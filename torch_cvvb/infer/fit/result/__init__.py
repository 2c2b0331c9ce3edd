"""The posterior, its guide, reports and storage."""
