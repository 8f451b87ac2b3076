"""Debian's Firefox, with those of a Playwright page's methods that the tests use. Playwright itself
drives only a build of its own."""

import contextlib
import socket

from marionette_driver import Wait, keys
from marionette_driver.marionette import Marionette

_KEYS = {"ArrowLeft": keys.Keys.ARROW_LEFT, "Tab": keys.Keys.TAB, "Shift": keys.Keys.SHIFT}
# It needs no sound card, and asks no server for anything.
_PREFERENCES = {
    "media.cubeb.force_mock_context": True,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.dns.disabled": True,
}


@contextlib.contextmanager
def launched(program, folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = {"headless": True, "prefs": _PREFERENCES, "gecko_log": str(folder / "log")}
    driver = Marionette(bin=program, port=port, workspace=str(folder), **settings)
    try:
        driver.start_session()
        yield Page(driver)
    finally:
        driver.cleanup()


class Page:
    def __init__(self, driver):
        self._driver, self.keyboard = driver, self
        self.goto, self.go_back, self.reload = driver.navigate, driver.go_back, driver.refresh

    def _one(self, selector):
        return self._driver.find_element("css selector", selector)

    def evaluate(self, expression):
        script = "return window.eval(arguments[0])"
        return self._driver.execute_script(script, [expression], sandbox=None)

    def wait_for_function(self, expression):
        Wait(self._driver, 30, 0.05).until(lambda _: self.evaluate(f"Boolean({expression})"))

    def set_viewport_size(self, size):
        self._driver.set_window_rect(**size)

    def inner_text(self, selector):
        return self._one(selector).get_property("innerText")

    def input_value(self, selector):
        return self._one(selector).get_property("value")

    def click(self, selector):
        self._one(selector).click()

    def focus(self, selector):
        self._driver.execute_script("arguments[0].focus()", [self._one(selector)])

    def fill(self, selector, value):
        script = """const [input, value] = arguments;
            input.focus(); input.value = value; input.dispatchEvent(new Event("input"));"""
        self._driver.execute_script(script, [self._one(selector), value])

    def select_option(self, selector, label):
        options = self._one(selector).find_elements("css selector", "option")
        next(own for own in options if own.get_property("text") == label).click()

    def set_input_files(self, selector, file):
        self._driver.execute_script("arguments[0].hidden = false", [self._one(selector)])
        self._one(selector).send_keys(str(file))

    def press(self, chord):
        held = [_KEYS.get(key, key) for key in chord.split("+")]
        actions = self._driver.actions.sequence("key", "keyboard")
        for key in held:
            actions.key_down(key)
        for key in reversed(held):
            actions.key_up(key)
        actions.perform()
