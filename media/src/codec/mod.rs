//! The headers of each codec, as far as containers need them. Nothing here decodes a picture.

pub mod aac;
pub(crate) mod av1;
mod bits;
pub(crate) mod h264;
pub(crate) mod h265;
pub mod nal;
pub mod opus;
pub mod sei;
pub(crate) mod vpx;
