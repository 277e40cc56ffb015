//! What the unit tests of several crates share. No program links it.

mod fuzz;
#[cfg(fuzzing)]
mod guided;
mod power_disk;

pub use self::fuzz::fuzz;
pub use self::power_disk::{Fault, PowerDisk};
