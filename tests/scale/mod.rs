//! Promises about size. Each loads the machine, so `.config/nextest.toml` runs them one at a time.

mod crowd;
mod rolling_restart;
mod tree;
mod vanishing;
