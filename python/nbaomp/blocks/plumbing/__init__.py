"""What the blocks are built from: base classes, frames in streams, and messages. Users place none of it."""
