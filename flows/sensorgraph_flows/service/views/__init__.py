"""What the console shows, as plain data. The pages and the JSON routes both give it."""
