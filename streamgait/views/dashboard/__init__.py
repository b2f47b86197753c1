"""The live page: `feed` says what there is to see, and `server` who may see it."""
