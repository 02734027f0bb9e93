//! Puts the sources together.

use std::{collections::BTreeMap, path::PathBuf};

use crate::{
    Section, Settings, SettingsGroup, Spec, environment, file,
    layers::{Entry, Layers, Origin},
    legacy, validate,
    values::FromText,
};

/// From weakest to strongest.
#[derive(Debug, Clone, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// `NAME=value` lines, for variables that the environment lacks.
    pub env_file: Option<PathBuf>,
    pub environment: BTreeMap<String, String>,
    /// Flag names without their dashes.
    pub flags: Vec<(String, String)>,
    /// The settings that exist beside [`Settings`].
    pub sections: Vec<Section>,
}

/// Everything that is wrong, one line each.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.join("\n"))]
pub struct Errors(pub Vec<String>);

pub struct Loaded {
    pub settings: Settings,
    /// In the order of [`Sources::specs`].
    pub entries: Vec<Entry>,
}

impl Loaded {
    /// Fails only for a group that was not among the [`Sources::sections`].
    pub fn group<T: SettingsGroup>(&self) -> Result<T, Errors> {
        let mut errors = Vec::new();
        T::read(&mut Reader { entries: &self.entries, errors: &mut errors }).ok_or(Errors(errors))
    }

    /// Whether loading again could give other secrets.
    pub fn has_secret_files(&self) -> bool {
        self.entries.iter().any(|entry| entry.in_file)
    }

    pub fn is_default(&self, key: &str) -> bool {
        self.entries.iter().any(|entry| entry.spec.key == key && entry.origin == Origin::Default)
    }
}

/// Parses the text in force, and collects what is wrong with it.
pub struct Reader<'a> {
    entries: &'a [Entry],
    errors: &'a mut Vec<String>,
}

impl Reader<'_> {
    pub fn parse<T: FromText>(&mut self, key: &str) -> Option<T> {
        let Some(entry) = self.entries.iter().find(|entry| entry.spec.key == key) else {
            self.errors.push(format!("the setting {key} was not loaded"));
            return None;
        };
        let wrong = |fix| format!("{}: {:?} is not valid; {fix}", entry.origin, entry.shown());
        T::from_text(&entry.text).map_err(|fix| self.errors.push(wrong(fix))).ok()
    }
}

impl Sources {
    /// Every setting: the node's own, and then those of each section.
    pub fn specs(&self) -> impl Iterator<Item = &'static Spec> {
        Settings::SPECS.iter().chain(self.sections.iter().flat_map(|section| section.specs))
    }

    /// Reads and checks each setting. [`Settings::check_for_serving`] checks them against each other.
    pub fn load(&self) -> Result<Loaded, Errors> {
        let default =
            |spec: &'static Spec| Entry { spec, origin: Origin::Default, text: spec.default.into(), in_file: false };
        let mut layers = Layers { entries: self.specs().map(default).collect(), errors: Vec::new() };
        if let Some(path) = &self.file {
            file::apply(path, &mut layers);
        }
        let variables = environment::gather(self.env_file.as_deref(), &self.environment, &mut layers);
        legacy::apply(&variables, &mut layers);
        environment::apply(&variables, &mut layers);
        for (name, text) in &self.flags {
            match layers.find(name) {
                Ok(named) => layers.set(named, text, Origin::Flag(name.clone())),
                Err(_) => layers.errors.push(format!("--{name} is not a setting")),
            }
        }
        layers.read_secret_files();
        let mut reader = Reader { entries: &layers.entries, errors: &mut layers.errors };
        let settings = Settings::read(&mut reader);
        self.sections.iter().for_each(|section| (section.check)(&mut reader));
        layers.errors.extend(settings.iter().flat_map(validate::rotations));
        match settings {
            Some(settings) if layers.errors.is_empty() => Ok(Loaded { settings, entries: layers.entries }),
            _ => Err(Errors(layers.errors)),
        }
    }
}
