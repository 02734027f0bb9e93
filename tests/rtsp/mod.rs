//! RTSP: cameras with the habits that real ones have, and the server with real players and encoders.

mod camera;
mod footage;
mod guards;
mod habits;
mod programs;
