"""Keep what a champion, a challenger or a rollback needs, and let the rest go."""
