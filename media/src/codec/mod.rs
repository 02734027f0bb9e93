//! The headers of each codec, as far as containers need them. Nothing here decodes a picture.

pub mod aac;
pub mod aac_to_opus;
pub(crate) mod ac3;
pub(crate) mod access_unit;
pub(crate) mod annex_b;
pub(crate) mod av1;
mod bits;
pub(crate) mod colour;
pub(crate) mod g726;
pub(crate) mod h264;
pub(crate) mod h265;
mod interpolation;
pub(crate) mod latm;
pub(crate) mod mpeg_audio;
pub mod nal;
pub mod opus;
pub(crate) mod orientation;
mod parameter_sets;
pub(crate) mod parsed;
pub mod sei;
pub(crate) mod slice;
pub(crate) mod slice_data;
pub mod standalone;
pub(crate) mod sync_frame;
pub(crate) mod vpx;
