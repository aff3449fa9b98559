//! The notation's grammar: lists of `word`, `name=value` and `name(list)`, separated by commas.

/// Deeper nesting is refused.
const MAX_DEPTH: usize = 32;

#[derive(Clone, Copy, Debug)]
pub(super) struct Term<'a> {
    pub name: &'a str,
    /// What follows `=`, or stands between the parentheses.
    pub body: Option<&'a str>,
}

impl<'a> Term<'a> {
    fn parse(text: &'a str) -> Result<Self, String> {
        let Some(at) = text.find(['=', '(']).filter(|_| !text.starts_with('{')) else {
            return Ok(Self { name: text, body: None });
        };
        let (name, rest) = (text[..at].trim_end(), &text[at + 1..]);
        let body = if text[at..].starts_with('(') { rest.strip_suffix(')') } else { Some(rest) };
        Ok(Self { name, body: Some(body.ok_or_else(|| format!("syntax error at {text}"))?.trim()) })
    }

    pub(super) fn body(self) -> Result<&'a str, String> {
        self.body.ok_or_else(|| format!("{} needs a value", self.name))
    }

    pub(super) fn arguments(self) -> Result<Vec<Self>, String> {
        terms(self.body.unwrap_or_default())
    }

    /// The values of the arguments with these names. Any other argument is an error.
    pub(super) fn named<const N: usize>(self, names: [&str; N]) -> Result<[Option<&'a str>; N], String> {
        let mut values = [None; N];
        for argument in self.arguments()? {
            let position = names.iter().position(|name| *name == argument.name);
            values[position.ok_or_else(|| self.unknown(argument.name, &names))?] =
                Some(argument.body.unwrap_or_default());
        }
        Ok(values)
    }

    pub(super) fn unknown(self, argument: &str, known: &[&str]) -> String {
        format!("{} has no {argument:?}; it takes {}", self.name, known.join(", "))
    }
}

pub(super) fn terms(text: &str) -> Result<Vec<Term<'_>>, String> {
    let (mut depth, mut malformed, mut awaits_value) = (0_usize, false, false);
    let pieces = text.split(|c: char| {
        awaits_value = c == '=' || awaits_value && c.is_whitespace();
        match c {
            '(' | '{' => depth += 1,
            ')' | '}' if depth > 0 => depth -= 1,
            ')' | '}' => malformed = true,
            _ => {}
        }
        malformed |= depth > MAX_DEPTH;
        depth == 0 && (c == ',' || c.is_whitespace() && !awaits_value)
    });
    let pieces: Vec<&str> = pieces.filter(|piece| !piece.is_empty()).collect();
    if malformed || depth != 0 {
        return Err(format!("unbalanced or too deeply nested parentheses in {text}"));
    }
    pieces.into_iter().map(Term::parse).collect()
}
