"""The boundary: arrays, frames and options in; labels out."""
