//! Bytes as lowercase hex digits, without the cost of `format!`: each call needs three such texts.

pub fn hex(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(2 * bytes.len());
    for digit in bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]) {
        text.push(b"0123456789abcdef"[usize::from(digit)].into());
    }
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_byte_has_two_digits() {
        assert_eq!(super::hex(&[0, 0x09, 0xa0, 0xff]), "0009a0ff");
    }
}
