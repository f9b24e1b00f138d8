//! The forms of W3C Trace Context.

const MAX_STATE: usize = 8 * 1024;
const MAX_MEMBERS: usize = 32;

pub fn is_parent(text: &str) -> bool {
    let is_hex = |part: &str, length| {
        part.len() == length && part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    };
    let is_id = |part: &str, length| is_hex(part, length) && part.bytes().any(|byte| byte != b'0');
    let [version, trace, span, flags, rest @ ..] = &text.splitn(5, '-').collect::<Vec<_>>()[..]
    else {
        return false;
    };
    // Later versions may add fields.
    let ends_well =
        rest.is_empty() || (*version != "00" && is_printable(text) && text.len() <= 512);
    is_hex(version, 2)
        && *version != "ff"
        && is_id(trace, 32)
        && is_id(span, 16)
        && is_hex(flags, 2)
        && ends_well
}

pub fn is_state(text: &str) -> bool {
    let is_member = |member: &str| {
        member.split_once('=').is_some_and(|(key, value)| {
            let fits_key =
                |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' | b'*' | b'/' | b'@');
            let is_key = (1..=256).contains(&key.len()) && key.bytes().all(fits_key);
            is_key
                && (1..=256).contains(&value.len())
                && is_printable(value)
                && !value.contains('=')
        })
    };
    let members =
        text.split(',').map(|it| it.trim_matches([' ', '\t'])).filter(|it| !it.is_empty());
    text.len() <= MAX_STATE
        && (1..=MAX_MEMBERS).contains(&members.clone().count())
        && members.into_iter().all(is_member)
}

fn is_printable(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_forms_of_the_specification_pass() {
        let good = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
        assert!(is_parent(good) && is_parent(&format!("01{}-more", &good[2..])));
        let zero_span = good.replace("00f067aa0ba902b7", &"0".repeat(16));
        for bad in [
            &good[1..],
            &good.to_uppercase(),
            &format!("{good}-more"),
            &format!("ff{}", &good[2..]),
            &zero_span,
        ] {
            assert!(!is_parent(bad), "{bad}");
        }
        assert!(is_state("a=1, ,t@v=x y"));
        for bad in ["", "a", "A=1", "a=", "a=1=2", "a=\n1", "a=é", &"a=1,".repeat(33)] {
            assert!(!is_state(bad), "{bad}");
        }
    }
}
