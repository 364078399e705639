"""Text that people read or type: Markdown, and times in their zone."""
