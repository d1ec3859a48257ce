//! Journeys through the real binary, as applications, carriers and operators see them.

mod submit;
