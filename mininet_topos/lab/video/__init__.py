"""Real video in the lab: ffmpeg encodes a clip once, the sources send it, and chosen hosts decode it."""
