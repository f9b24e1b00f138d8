//! Results, and the forms they are shown in.

pub mod chart;
pub mod markdown;
mod metric;
mod sample;
mod table;

pub use metric::{KIB, MIB, Metric, grouped};
pub use sample::{Sample, percentile};
pub use table::{Bound, Ratios, Row, Table};
