//! Patterns of stream names, in which `*` stands for any characters and nothing else is special.

pub fn matches(pattern: &str, name: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = name.strip_prefix(head).and_then(|rest| rest.strip_suffix(tail));
    between.and_then(|text| middle.split('*').try_fold(text, |text, part| Some(text.split_once(part)?.1))).is_some()
}

/// Whether some name matches both.
pub fn overlap(one: &str, other: &str) -> bool {
    let ends = |pattern| Some((str::split_once(pattern, '*')?.0, str::rsplit_once(pattern, '*')?.1));
    match ends(one).zip(ends(other)) {
        // The stars between the ends take in whatever the other pattern has there.
        Some(((head, tail), (other_head, other_tail))) => {
            (head.starts_with(other_head) || other_head.starts_with(head))
                && (tail.ends_with(other_tail) || other_tail.ends_with(tail))
        }
        None => matches(one, other) || matches(other, one),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by_definition(pattern: &[u8], name: &[u8]) -> bool {
        match pattern {
            [] => name.is_empty(),
            [b'*', rest @ ..] => (0..=name.len()).any(|skipped| by_definition(rest, &name[skipped..])),
            [first, rest @ ..] => name.first() == Some(first) && by_definition(rest, &name[1..]),
        }
    }

    #[test]
    fn two_patterns_overlap_if_a_name_matches_both() {
        let texts = |letters: &[char], longest: usize| {
            let longer = |texts: &Vec<String>| {
                Some(
                    texts.iter().flat_map(|text| letters.iter().map(move |letter| format!("{text}{letter}"))).collect(),
                )
            };
            Vec::from_iter(std::iter::successors(Some(vec![String::new()]), longer).take(longest + 1).flatten())
        };
        let (patterns, names) = (texts(&['a', 'b', '*'], 3), texts(&['a', 'b'], 5));
        for (one, other) in patterns.iter().flat_map(|one| patterns.iter().map(move |other| (one, other))) {
            let has_name = names.iter().any(|name| matches(one, name) && matches(other, name));
            assert_eq!(overlap(one, other), has_name, "{one} {other}");
        }
    }

    #[test]
    fn it_agrees_with_the_definition() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut text = || (0..rng.usize(..7)).map(|_| rng.choice(['a', 'b', '/', '*']).unwrap()).collect::<String>();
        for _ in 0..20_000 {
            let [pattern, name] = [text(), text()];
            assert_eq!(
                matches(&pattern, &name),
                by_definition(pattern.as_bytes(), name.as_bytes()),
                "{pattern} {name}"
            );
        }
    }
}
