//! A lease, and its text. A live call writes that three times and reads it once.

use std::fmt;
use std::str::FromStr;

use super::JobId;
use crate::base::split::split_once;

/// Names one delivery of one job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lease {
    pub job: JobId,
    pub(super) nonce: u64,
}

impl Lease {
    pub fn new(job: JobId, nonce: u64) -> Self {
        Self { job, nonce }
    }

    pub fn nonce(self) -> u64 {
        self.nonce
    }

    /// As `{job}-{nonce:012x}`, which would take a twentieth of a live call's time.
    pub fn as_ascii<T>(self, read: impl FnOnce(&[u8]) -> T) -> T {
        let (mut text, mut digits) = ([b'-'; 37], itoa::Buffer::new());
        let job = digits.format(self.job).as_bytes();
        let nonce: [u8; 16] = std::array::from_fn(|place| {
            b"0123456789abcdef"[(self.nonce >> (60 - 4 * place)) as usize & 15]
        });
        let end = job.len() + 1 + (16 - self.nonce.leading_zeros() as usize / 4).max(12);
        text[..job.len()].copy_from_slice(job);
        text[job.len() + 1..end].copy_from_slice(&nonce[job.len() + 17 - end..]);
        read(&text[..end])
    }

    pub fn as_text<T>(self, read: impl FnOnce(&str) -> T) -> T {
        self.as_ascii(|text| read(str::from_utf8(text).unwrap_or_default()))
    }
}

impl fmt::Display for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_text(|text| f.write_str(text))
    }
}

impl FromStr for Lease {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (job, nonce) = split_once(text, b'-').ok_or(())?;
        let nonce = u64::from_str_radix(nonce, 16).map_err(drop)?;
        Ok(Self { job: job.parse().map_err(drop)?, nonce })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_is_its_job_and_at_least_twelve_hex_digits() {
        let numbers = (0..64).flat_map(|bit| [1 << bit, (1 << bit) - 1]);
        for number in numbers.chain([0xfedc_ba98_7654_3210, u64::MAX]) {
            let (lease, text) = (Lease::new(number, number), format!("{number}-{number:012x}"));
            assert_eq!(lease.to_string(), text);
            assert_eq!(text.parse(), Ok(lease));
        }
    }

    #[test]
    fn nothing_else_is_a_lease() {
        for text in ["", "1", "1-", "-1", "a-1", "1-g", "1-é", "1-1-1", "1-10000000000000000"] {
            assert_eq!(text.parse::<Lease>(), Err(()), "{text}");
        }
    }
}
