//! esub's routes: subs, replies and pools. They fail in plain text.

pub mod keyed;
pub mod prep;
pub mod psub;
pub mod rep;
pub mod rsub;
pub mod sub;
