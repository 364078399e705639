"""Put rows on a regular clock, and measure a feed's usual pace and pauses."""
