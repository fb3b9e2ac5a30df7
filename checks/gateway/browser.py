"""A technician at set-up's pages, in Chromium on this machine."""

import http.client
import ssl
from contextlib import closing, contextmanager, suppress

from playwright.sync_api import expect, sync_playwright

from checks.gateway.machine import wait_for
from tests.harness import need
from tests.setup.conftest import FLAGS
from tests.setup.running import PASSWORD

# For one page. Set-up gives way to the service, and both are emulated.
PATIENCE_MS = 240_000


def _answers(port):
    # The gateway has made its own certificate.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=10, context=context)
    with suppress(OSError, http.client.HTTPException), closing(connection):
        connection.request("GET", "/login")
        return connection.getresponse().status == 200


def wait_for_setup(machine):
    wait_for("set-up to answer", lambda: _answers(machine.setup_port))


class Technician:
    """Finds buttons by their labels, as a person does."""

    def __init__(self, page):
        self.page = page

    def press(self, name):
        self.page.wait_for_load_state()
        self.page.get_by_role("button", name=name, exact=True).last.click()

    def fill(self, **fields):
        """By the fields' names, in which `__` stands for a hyphen."""
        for name, text in fields.items():
            self.page.locator(f"main [name='{name.replace('__', '-')}']").fill(text)

    def sees(self, text):
        expect(self.page.locator("main")).to_contain_text(text)

    def log_in(self, code=None):
        """With the one-time code, this is the first visit."""
        self.page.goto("/login")
        self.fill(
            password=PASSWORD, **({"code": code, "again": PASSWORD, "name": "Gateway test"} if code else {})
        )
        self.press("Begin" if code else "Log in")
        self.page.wait_for_url(lambda url: "/login" not in url)

    def edit_site(self, text):
        self.page.goto("/file?name=site.toml")
        self.page.locator("#text").fill(text)
        self.press("Check and save")

    def look_over(self):
        self.page.goto("/changes")
        self.sees("What Apply will do")

    def apply(self):
        self.look_over()
        self.press("Apply")
        self.sees("Applied.")


@contextmanager
def technician(machine, code=None):
    wait_for_setup(machine)
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=need("chromium"), args=FLAGS)
        page = browser.new_page(base_url=f"https://127.0.0.1:{machine.setup_port}", ignore_https_errors=True)
        page.set_default_timeout(PATIENCE_MS)
        person = Technician(page)
        try:
            person.log_in(code)
            yield person
        except Exception as error:
            error.add_note(f"The page {page.url} says:\n{page.locator('body').inner_text(timeout=5000)}")
            raise
