//! The options that `dpctl/*` and `dpif/*` commands share.

use crate::commands::Request;

#[derive(Clone, Default)]
pub(crate) struct Arguments<'a> {
    /// What is left after the options.
    pub words: Vec<&'a str>,
    pub statistics: bool,
    pub more: bool,
    names: Option<bool>,
    pub may_create: bool,
    pub clear: bool,
}

impl<'a> Arguments<'a> {
    pub(crate) fn parse(request: &Request<'a>) -> Result<Self, String> {
        let mut parsed = Self::default();
        for word in request.arguments.iter().map(String::as_str) {
            match word {
                "--statistics" => parsed.statistics = true,
                "--more" => parsed.more = true,
                "--names" | "--no-names" => parsed.names = Some(word == "--names"),
                "--may-create" => parsed.may_create = true,
                "--clear" => parsed.clear = true,
                _ => match word.strip_prefix('-').filter(|letters| !letters.is_empty()) {
                    None => parsed.words.push(word),
                    Some(letters) if letters.chars().all(|letter| "sm".contains(letter)) => {
                        parsed.statistics |= letters.contains('s');
                        parsed.more |= letters.contains('m');
                    }
                    Some(_) => return Err(format!("Unrecognized option {word}")),
                },
            }
        }
        Ok(parsed)
    }

    /// The options alone, which can outlive the request.
    pub(crate) fn options(&self) -> Arguments<'static> {
        let Self { statistics, more, names, may_create, clear, .. } = *self;
        Arguments { words: Vec::new(), statistics, more, names, may_create, clear }
    }

    /// Whether ports are shown by name.
    pub(crate) fn names(&self) -> bool {
        self.names.unwrap_or(self.more)
    }

    /// Splits `[dp] WORD...`, where `usage` names the `N` words.
    pub(crate) fn after_datapath<const N: usize>(
        &self,
        usage: &str,
    ) -> Result<(Option<&'a str>, [&'a str; N]), String> {
        match self.words.split_last_chunk() {
            Some((datapath @ ([] | [_]), words)) => Ok((datapath.first().copied(), *words)),
            _ => Err(format!("expected [dp] {usage}")),
        }
    }
}
