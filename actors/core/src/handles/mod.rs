//! What a face may ask of the node. Each handle has one purpose and is cheap to clone.

mod access;
mod clients;
mod downloads;
mod media;
mod runtime;

pub use self::{
    access::Access,
    clients::Clients,
    downloads::{Bill, Downloads},
    media::Media,
    runtime::Runtime,
};
