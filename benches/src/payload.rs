//! Payloads that name their own number, so that each can be checked without being remembered.

use anyhow::{Result, bail, ensure};

use crate::wire::excerpt;

pub const SIZE: usize = 128;
const DIGITS: usize = 16;
/// Letters need no escaping in JSON.
const FILLER: [u8; 2 * SIZE] = {
    let (mut letters, mut index) = ([0; 2 * SIZE], 0);
    while index < letters.len() {
        letters[index] = b'a' + ((index * index + index / 5) % 26) as u8;
        index += 1;
    }
    letters
};

/// The number in hexadecimal, then letters that depend on it.
pub fn numbered(number: u64) -> [u8; SIZE] {
    let mut payload = [0; SIZE];
    for (index, digit) in payload[..DIGITS].iter_mut().rev().enumerate() {
        *digit = b"0123456789abcdef"[(number >> (4 * index)) as usize & 0xf];
    }
    payload[DIGITS..].copy_from_slice(&FILLER[number as usize % SIZE..][..SIZE - DIGITS]);
    payload
}

/// The number of an intact payload.
pub fn number_of(payload: &[u8]) -> Result<u64> {
    let value = |digit: u8| u64::from((digit & 0xf) + 9 * (digit >> 6));
    let number = payload.iter().take(DIGITS).fold(0, |number, &digit| number << 4 | value(digit));
    ensure!(payload == numbered(number), "damaged payload {}", excerpt(payload));
    Ok(number)
}

pub fn check(payload: &[u8], number: u64) -> Result<()> {
    ensure!(payload == numbered(number), "expected payload {number:x}, got {}", excerpt(payload));
    Ok(())
}

/// A worker's answer to a call. It differs from the call, so that a server's echo would not pass.
pub fn reply_to(call: u64) -> [u8; SIZE] {
    numbered(!call)
}

pub fn check_reply(reply: &[u8], call: u64) -> Result<()> {
    check(reply, !call)
}

/// Numbers payloads on their way out and sees each come back at most once.
#[derive(Default)]
pub struct Ledger {
    arrived: Vec<bool>,
    outstanding: usize,
}

impl Ledger {
    pub fn issue(&mut self) -> u64 {
        self.arrived.push(false);
        self.outstanding += 1;
        self.arrived.len() as u64 - 1
    }

    pub fn settle(&mut self, payload: &[u8]) -> Result<u64> {
        let number = number_of(payload)?;
        match self.arrived.get_mut(number as usize) {
            None => bail!("payload {number:x} should not have arrived"),
            Some(true) => bail!("payload {number:x} arrived twice"),
            Some(arrived) => *arrived = true,
        }
        self.outstanding -= 1;
        Ok(number)
    }

    pub fn outstanding(&self) -> usize {
        self.outstanding
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn payloads_carry_their_numbers() {
        for number in [0, 1, 0xabcdef, u64::MAX] {
            assert_eq!(number_of(&numbered(number)).unwrap(), number);
        }
        assert!(check(&numbered(1), 2).is_err());
    }

    #[test]
    fn any_changed_or_missing_byte_is_noticed() {
        for index in 0..SIZE {
            let mut payload = numbered(77);
            assert!(number_of(&payload[..index]).is_err());
            payload[index] ^= 1;
            assert!(check(&payload, 77).is_err());
        }
    }

    #[test]
    fn the_ledger_refuses_repeats_and_strangers() {
        let mut ledger = Ledger::default();
        let (first, second) = (ledger.issue(), ledger.issue());
        assert_eq!(ledger.settle(&numbered(second)).unwrap(), second);
        assert!(ledger.settle(&numbered(second)).is_err());
        assert!(ledger.settle(&numbered(2)).is_err());
        assert_eq!(ledger.outstanding(), 1);
        assert_eq!(ledger.settle(&numbered(first)).unwrap(), first);
    }
}
