//! What the unit tests of several crates share. No program links it.

mod fuzz;
// Only the instrumented build calls this module, but every build compiles it.
#[cfg_attr(not(fuzzing), allow(dead_code))]
mod guided;
mod power_disk;

pub use self::fuzz::fuzz;
pub use self::power_disk::{Fault, PowerDisk};
