//! Splits flow text into `key`, `key=value`, `key:value` and `key(value)` items.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyValue<'a> {
    pub key: &'a str,
    /// Empty if there is none. For `key(a)->b` it is `a)->b`.
    pub value: &'a str,
}

/// The items of a list separated by commas or white space. Parentheses nest, and double quotes protect a name.
#[derive(Clone, Debug)]
pub struct KeyValues<'a> {
    rest: &'a str,
}

/// Whether `value` adds nothing to a keyword that stands alone, as in the `ip=True` that generated flows have. OVS
/// ignores any value there, and so takes `tcp=80` for `tcp` and `ip=False` for `ip`.
pub(crate) fn is_affirmative(value: &str) -> bool {
    ["", "1", "true", "yes"].iter().any(|word| value.eq_ignore_ascii_case(word))
}

pub(crate) fn is_separator(byte: u8) -> bool {
    matches!(byte, b',' | b' ' | b'\t' | b'\r' | b'\n')
}

/// The offset of the first byte at or after `at` that `ends` accepts, outside quotes and nested parentheses.
fn scan(bytes: &[u8], mut at: usize, ends: impl Fn(u8) -> bool) -> usize {
    let mut depth = 0_usize;
    while let Some(&byte) = bytes.get(at) {
        match byte {
            _ if depth == 0 && ends(byte) => break,
            b'(' => depth += 1,
            b')' => depth = depth.saturating_sub(1),
            b'"' => {
                at += 1;
                while at < bytes.len() && bytes[at] != b'"' {
                    at += 1 + usize::from(bytes[at] == b'\\');
                }
            }
            _ => {}
        }
        at += 1;
    }
    at.min(bytes.len())
}

impl<'a> KeyValues<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { rest: text }
    }

    /// The text not yet consumed, from the start of the next item.
    pub fn rest(&self) -> &'a str {
        &self.rest[self.rest.bytes().take_while(|&byte| is_separator(byte)).count()..]
    }
}

impl<'a> Iterator for KeyValues<'a> {
    type Item = KeyValue<'a>;

    fn next(&mut self) -> Option<KeyValue<'a>> {
        let text = self.rest();
        let bytes = text.as_bytes();
        if bytes.is_empty() {
            return None;
        }
        let key_end = scan(bytes, 0, |byte| is_separator(byte) || matches!(byte, b':' | b'=' | b'('));
        let (start, end) = match bytes.get(key_end) {
            Some(b':' | b'=') => (key_end + 1, scan(bytes, key_end + 1, is_separator)),
            Some(b'(') => {
                let close = scan(bytes, key_end + 1, |byte| byte == b')');
                (key_end + 1, if text[close..].starts_with(")->") { scan(bytes, close, is_separator) } else { close })
            }
            _ => (key_end, key_end),
        };
        self.rest = &text[(end + 1).min(text.len())..];
        Some(KeyValue { key: &text[..key_end], value: &text[start..end] })
    }
}
