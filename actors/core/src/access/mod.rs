//! Who is let in: tokens, bans, a token's limit on viewers, what rules demand, and the application's word.

mod admission;
mod approvals;
pub mod bans;
pub mod countries;
mod gate;
mod guards;
pub mod jwks;
mod seats;

pub use admission::{Admission, Visitor};
pub(crate) use admission::{Download, Player};
pub use gate::Gate;
