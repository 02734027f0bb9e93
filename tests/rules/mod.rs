//! Rules, and the recordings, renditions and pictures that they ask for.

mod api;
